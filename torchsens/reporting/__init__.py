"""Progress bars and TensorBoard. They are told of results, and decide nothing."""

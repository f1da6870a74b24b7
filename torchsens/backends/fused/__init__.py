"""The fused backend: trace the step, lower it to scalars, and loop over it in one Dr.Jit kernel."""

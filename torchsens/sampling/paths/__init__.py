"""From a simulation to samples: start the paths, walk them, and differentiate."""

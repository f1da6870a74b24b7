"""The sizes past which torchsens refuses or falls back. Keep the manual's list up to date."""

# A kernel's load is 3 for each number that a path carries, derivatives included, and 1 for each
# parameter that it reads. Compiling takes about (load / 700)² seconds.
FUSED_LOAD = 8000
FUSED_LOAD_AUTO = 2500  # past this, backend="auto" does not wait for the compiler
FUSED_OPERATIONS = 30_000  # scalar operations in one step
FUSED_SIZE = 200  # plans assume that a larger state does not fuse
STATE_SIZE = 2**19  # real numbers in one path's state
DELAY_COEFFICIENTS = 128  # that hold the past of one coordinate over one delay
TIMES = 20_000  # times at which one call reports
VALUES = 1000  # of a parameter along a response curve
LAGS = 4096  # lags of one statistic
LOGGED_VALUES = 2**22  # values of the observable that one path of a long run logs for its lags
MEASURED = 8192  # entries of a record's statistics, whose covariance is a full matrix
FITTED = 256  # entries of `calibrate`, whose regressions need several data sets for each
DENSE_SIZE = 512  # the largest state whose Jacobian a pilot builds
CHANNELS = 8  # numbers at each point of a grid whose stiff part is applied by FFT
EXPENSIVE_STATE_SIZE = (
    64  # from this state size, an unfused long run takes few paths and long steps
)
COUPLED_NOISES = 8  # most Brownian motions for weak order 2, if the noise reads other coordinates
STEPS_PER_PATH = 10**9
ADAPTIVE_SLOWDOWN = 100  # an adaptive path may take this many times T / delta steps,
ADAPTIVE_STEPS = 10**5  # and always this many
BATCH_BYTES = 2**28  # what a batch aims to stay under on a CPU
GPU_SHARE = 0.25  # and on a GPU, as a share of its free memory
OUTPUT_SHARE = 0.5  # of the device's memory, for the paths of `simulate`; shaping may copy them
SMALLEST_BATCH_BYTES = 2**32  # a run whose smallest batch needs more is refused
LEVELS = 12  # the default `max_levels` of `mlmc`
BREAKS = 4096  # jumps in time that are found and landed on; more can be named
MIXING_STEPS = 2**17  # the longest stretch over which `stationary` waits for paths to mix
PILOT_SECONDS = 5.0  # what pilots and the first batch may take, however small max_seconds is
FORECAST_SECONDS = 60.0  # before longer work, a call says how long it will take
TAIL_SECONDS = 3.0  # sampling goes on for up to this long while a few paths dominate the variance
RARE_SECONDS = 30.0  # and for up to this long while no path has met a rare event
WARN_SECONDS = 3600.0  # a `tol` projected to take longer is reported
HOPELESS_SECONDS = 30 * 86400.0  # and past this, a run with no time limit or checkpoint stops

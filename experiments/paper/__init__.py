"""The numerical results of Fang and Giles, through the public interface."""

"""What a call shares with the program around it: threads, signals and warnings."""

"""What a call returns, and how it is printed, drawn and stored."""

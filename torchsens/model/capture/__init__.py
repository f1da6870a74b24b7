"""Make the user's stateful functions pure, and learn what they read."""

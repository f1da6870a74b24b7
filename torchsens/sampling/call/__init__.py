"""What all public calls share, from their arguments to their result."""

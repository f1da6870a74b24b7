"""What each public call samples."""

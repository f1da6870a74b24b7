"""From parameters to data sets like the user's."""

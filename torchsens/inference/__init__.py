"""Fit parameters by simulating data sets like the user's, summarising alike, and regressing."""

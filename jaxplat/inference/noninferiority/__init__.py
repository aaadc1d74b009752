"""The adaptive noninferiority test."""

"""Second opinions on a user's contrast, estimand or whole analysis."""

"""What each public method of the results does: check, look in the store, run the rest, and label."""

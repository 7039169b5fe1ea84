"""Scripts that train, evaluate and time dms-torch. Run them from the root of the checkout."""

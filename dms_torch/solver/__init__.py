"""SL-PAM, its Jacobians and gradients, and the back ends that run them."""

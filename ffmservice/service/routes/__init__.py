"""Push and return: planning what is sent to a route, and sending the answer back."""

"""Where results go: files, ZeroMQ and the terminal. They know nothing of the maths."""

"""The forest loop for the CPU: its C++, how that is built and loaded, and the calls to it."""

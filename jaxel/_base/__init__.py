"""What every layer uses: checks of arguments, digests, and the bases of hooks and results."""

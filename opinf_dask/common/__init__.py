"""What every package needs: array types, argument checks, display, memory and thread limits."""

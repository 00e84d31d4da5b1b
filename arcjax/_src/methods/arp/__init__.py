"""ARp (high-order Algorithm 2.1), of which ARC, COCARC and ARCqK are choices of parts."""

"""Right answers and then speed on a GPU, in one command: `python -m benchmarks.gpu`."""

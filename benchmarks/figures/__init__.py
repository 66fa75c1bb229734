"""The papers' figures beside ours: `python -m benchmarks.figures` writes them into the docs."""

"""How well changes are found, and how often false ones are. Run: python -m benchmarks.accuracy"""

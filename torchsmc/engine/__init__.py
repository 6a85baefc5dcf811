"""Prepares a run once, steps it many times, and reads its faults. It knows no filter."""

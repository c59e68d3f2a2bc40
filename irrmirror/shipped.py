"""Finds the top-level folders that travel inside the wheel."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """Return the path of a folder such as `migrations`, in the wheel or else in the checkout."""
    package = Path(__file__).parent
    in_wheel = package / "_shipped" / folder
    return in_wheel if in_wheel.is_dir() else package.parent / folder

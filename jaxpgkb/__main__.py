"""`python -m jaxpgkb`."""

from .imaging.command import console

if __name__ == "__main__":
    console()

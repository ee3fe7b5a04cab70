"""`python -m dlio_py` is the `dlio` command."""

from dlio_py.cli.main import launch

if __name__ == "__main__":
    launch()

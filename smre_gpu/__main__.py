"""`python -m smre_gpu` is `smre`."""

from smre_gpu.cli.app import main

if __name__ == "__main__":
    main()

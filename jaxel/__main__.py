"""``python -m jaxel``."""

from jaxel._cli import main

if __name__ == "__main__":
    main()

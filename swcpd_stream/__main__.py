"""`python -m swcpd_stream` is `swcpd`."""

from swcpd_stream.cli.main import main

if __name__ == "__main__":
    main()

"""Lets `python -m bms_service` stand in for the `bms-service` command."""

from bms_service.cli import main

raise SystemExit(main())

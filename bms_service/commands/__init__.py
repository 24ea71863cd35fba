"""One module for each subcommand of `bms-service`."""

"""One click file a command. Heavy imports stay inside the commands, to keep `--help` quick."""

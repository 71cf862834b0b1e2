"""The command line: parse the arguments, call the library, print.

Only this package prints. Each command imports what it needs when it runs, so `--help` stays quick.
"""

from gridsniff.daemon.cli.entry import main

main()

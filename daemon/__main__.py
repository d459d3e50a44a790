from gridsniff.daemon.cli.main import main

main()

from medcomp.cli import main

main()

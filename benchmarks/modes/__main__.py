from benchmarks.modes.run import main

main()

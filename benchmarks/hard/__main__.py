from benchmarks.hard.run import main

main()

from benchmarks.hierarchies.run import main

main()

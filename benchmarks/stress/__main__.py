from benchmarks.stress.run import main

main()

from benchmarks.plans.run import main

main()

// Command compare runs one job on Go's runtime and prints its totals, for the Rust program in the
// folder above to check and report. GOMAXPROCS sets the processors.
//
//	compare JOB TASKS REPEATS
package main

import (
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 4 {
		log.Fatal("usage: compare JOB TASKS REPEATS")
	}
	job := os.Args[1]
	tasks, repeats := must(strconv.Atoi(os.Args[2])), must(strconv.Atoi(os.Args[3]))

	var reading int64
	var work func() int
	switch job {
	case "parked":
		baseline := footprint()
		work = func() int { return parked(tasks, func() { reading = max(0, footprint()-baseline) }) }
	case "cold":
		launch := must(strconv.ParseInt(os.Getenv("COMPARE_LAUNCH_TIME"), 10, 64))
		work = func() int { return parked(tasks, func() { reading = time.Now().UnixNano() - launch }) }
	case "latency":
		work = func() int {
			reading = latency(tasks, repeats).Nanoseconds()
			return 0
		}
	case "http":
		log.Fatal(serve())
	default:
		workload, known := timedWorkloads[job]
		if !known {
			log.Fatalf("unknown job %q", job)
		}
		work = func() int { return workload(tasks, repeats) }
	}

	wallStart, cpuStart := time.Now(), cpuNanos()
	checksum := work()
	wall, cpu := time.Since(wallStart).Nanoseconds(), cpuNanos()-cpuStart
	fmt.Printf("totals wall_ns=%d cpu_ns=%d checksum=%d reading=%d\n", wall, cpu, checksum, reading)
}

// cpuNanos returns the user and system time of all threads of this process.
func cpuNanos() int64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		log.Fatal(err)
	}
	return usage.Utime.Nano() + usage.Stime.Nano()
}

// footprint returns the bytes of resident memory and page tables of this process.
func footprint() int64 {
	var kib int64
	for _, line := range strings.Split(string(must(os.ReadFile("/proc/self/status"))), "\n") {
		if strings.HasPrefix(line, "VmRSS:") || strings.HasPrefix(line, "VmPTE:") {
			kib += must(strconv.ParseInt(strings.Fields(line)[1], 10, 64))
		}
	}
	return kib * 1024
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

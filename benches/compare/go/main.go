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
	var run func() int
	switch job {
	case "parked":
		baseline := footprint()
		run = func() int { return parked(tasks, func() { reading = max(0, footprint()-baseline) }) }
	case "cold":
		launch := must(strconv.ParseInt(os.Getenv("COMPARE_LAUNCH_TIME"), 10, 64))
		run = func() int { return parked(tasks, func() { reading = time.Now().UnixNano() - launch }) }
	case "latency":
		run = func() int {
			reading = latency(tasks, repeats).Nanoseconds()
			return 0
		}
	case "tail":
		run = func() int {
			checksum, lateness := tail(tasks, repeats)
			reading = lateness.Nanoseconds()
			return checksum
		}
	case "http":
		log.Fatal(serve())
	default:
		if workload, known := timedWorkloads[job]; known {
			run = func() int { return workload(tasks, repeats) }
		} else if pattern, known := patterns[job]; known {
			run = func() int { return pattern(tasks, repeats) }
		} else if app, known := apps[job]; known {
			run = func() int { return int(app(tasks, repeats)) }
		} else {
			log.Fatalf("unknown job %q", job)
		}
	}

	wallStart, cpuStart := time.Now(), cpuNanos()
	checksum := uint64(run())
	wall, cpu := time.Since(wallStart).Nanoseconds(), cpuNanos()-cpuStart
	fmt.Printf("totals wall_ns=%d cpu_ns=%d checksum=%d reading=%d peak_bytes=%d\n",
		wall, cpu, checksum, reading, statusBytes("VmHWM:"))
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
	return statusBytes("VmRSS:") + statusBytes("VmPTE:")
}

// statusBytes returns one of the sizes that the kernel reports for this process.
func statusBytes(label string) int64 {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("/proc/self/status"))), label)
	return 1024 * must(strconv.ParseInt(strings.Fields(rest)[0], 10, 64))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

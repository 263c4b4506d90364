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

// jobs has the programs that ../src/sections.rs names. Each returns its checksum.
var jobs = map[string]func(tasks, repeats int) int{
	"spawn":    spawn,
	"yield":    yielding,
	"pingpong": pingpong,
	"mpmc":     mpmc,
	"select":   selecting,
	"mutex":    mutex,
	"queue":    queueRuns,
	"sleep":    sleepInCPUTime,
	"skynet":   skynet,
	"echo":     echo,
	"parked":   parkedInBytes,
	"cold":     sleepers,
	"bursts":   func(tasks, repeats int) int { return recurring(tasks, repeats, quiet) },
	"warm":     func(tasks, repeats int) int { return recurring(tasks, repeats, 0) },
	"crawl":    crawl,
	"cache":    cache,
	"proxy":    proxy,
	"fanout":   fanOutRequests,
	"idle":     idle,
	"alloc":    alloc,
	"fib":      func(n, _ int) int { return fib(n) },
	"tree":     func(n, _ int) int { return tree(n) },
	"flood":    flood,
	"sleepers": sleepers,
	"rwlock":   rwlock,
	"barrier":  barrier,
	"tail":     tail,
	"start":    sinceLaunch,
	"http":     func(_, _ int) int { log.Fatal(serve()); return 0 },
}

// reading is set by a program whose figure is not simply its wall time.
var reading int64 = -1

// record makes a time the run's reading, unless it has one.
func record(took time.Duration) {
	if reading < 0 {
		reading = took.Nanoseconds()
	}
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 4 {
		log.Fatal("usage: compare JOB TASKS REPEATS")
	}
	// What follows a hyphen names a size, or that main spawns, and Go's main is a goroutine anyway.
	name, _, _ := strings.Cut(os.Args[1], "-")
	job, known := jobs[name]
	if !known {
		log.Fatalf("unknown job %q", os.Args[1])
	}
	tasks, repeats := must(strconv.Atoi(os.Args[2])), must(strconv.Atoi(os.Args[3]))

	start := time.Now()
	checksum := uint64(job(tasks, repeats))
	record(time.Since(start))
	fmt.Println("totals", checksum, reading, statusBytes("VmHWM:"))
}

func sleepInCPUTime(tasks, repeats int) int {
	before := cpuNanos()
	checksum := sleep(tasks, repeats)
	reading = cpuNanos() - before
	return checksum
}

func parkedInBytes(tasks, _ int) int {
	before := footprint()
	return parked(tasks, func() { reading = max(0, footprint()-before) })
}

func sinceLaunch(tasks, _ int) int {
	launch := time.Unix(0, must(strconv.ParseInt(os.Getenv("BENCH_LAUNCH_TIME"), 10, 64)))
	return parked(tasks, func() { record(time.Since(launch)) })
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

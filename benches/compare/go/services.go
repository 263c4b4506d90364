package main

// The programs that ../src/services defines. Each returns its checksum.

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"log"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	nap      = 10 * time.Millisecond
	quiet    = 3 * time.Second
	latency  = time.Millisecond
	inFlight = 512
	backends = 8
)

func countIf(right bool) {
	if right {
		total.Add(1)
	}
}

func burst(tasks int) {
	onGoroutines(tasks, func(int) {
		start := time.Now()
		time.Sleep(nap)
		countIf(time.Since(start) >= nap)
	})
}

func sleepers(tasks, repeats int) int {
	for range repeats {
		burst(tasks)
	}
	return int(total.Load())
}

func recurring(tasks, repeats int, pause time.Duration) int {
	burst(tasks)
	total.Store(0)
	var times []time.Duration
	for range repeats {
		time.Sleep(pause)
		start := time.Now()
		burst(tasks)
		times = append(times, time.Since(start))
	}
	slices.Sort(times)
	record((times[(repeats-1)/2] + times[repeats/2]) / 2)
	return int(total.Load())
}

func crawl(tasks, repeats int) int {
	const links = 8
	pages := tasks * repeats
	var mu sync.Mutex
	seen := map[int]bool{}
	fetches := make(chan struct{}, inFlight)
	var group sync.WaitGroup
	var follow func(page int)
	follow = func(page int) {
		mu.Lock()
		isNew := !seen[page]
		if isNew {
			seen[page] = true
		}
		mu.Unlock()
		if !isNew {
			return
		}
		group.Add(1)
		go func() {
			defer group.Done()
			fetches <- struct{}{}
			time.Sleep(latency)
			<-fetches
			total.Add(1)
			for link := 1; link <= links; link++ {
				follow((page*links + link) % pages)
			}
		}()
	}
	follow(0)
	group.Wait()
	return int(total.Load())
}

func cache(tasks, repeats int) int {
	const keys = 4096
	type entry struct {
		once  sync.Once
		value uint64
	}
	var shards [16]struct {
		sync.RWMutex
		entries map[int]*entry
	}
	for i := range shards {
		shards[i].entries = map[int]*entry{}
	}
	var loads atomic.Int64
	get := func(key int) uint64 {
		shard := &shards[key%len(shards)]
		shard.RLock()
		found := shard.entries[key]
		shard.RUnlock()
		if found == nil {
			shard.Lock()
			if found = shard.entries[key]; found == nil {
				found = new(entry)
				shard.entries[key] = found
			}
			shard.Unlock()
		}
		found.once.Do(func() {
			loads.Add(1)
			time.Sleep(latency)
			found.value = item(key)
		})
		return found.value
	}
	checksum := onGoroutines(tasks, func(client int) {
		var right int64
		for request := range repeats {
			key := int(item(client*repeats+request) >> 32 % keys)
			if get(key) == item(key) {
				right++
			}
		}
		total.Add(right)
	})
	entries := 0
	for i := range shards {
		entries += len(shards[i].entries)
	}
	if int(loads.Load()) != entries {
		log.Fatal("a key was not loaded once")
	}
	return checksum
}

func fanOutRequests(tasks, repeats int) int {
	server, stop := context.WithCancel(context.Background())
	defer stop()
	return onGoroutines(tasks, func(client int) {
		for request := client; request < client+repeats; request++ {
			needed := backends - 1
			if request%100 == 0 {
				needed = backends
			}
			countIf(askBackends(server, needed))
		}
	})
}

func askBackends(server context.Context, needed int) bool {
	ctx, cancel := context.WithTimeout(server, 20*latency)
	defer cancel()
	answers := make(chan int, backends)
	for backend := range backends {
		delay := latency
		if backend == 0 {
			delay = time.Hour
		}
		go func() {
			select {
			case <-time.After(delay):
				answers <- backend
			case <-ctx.Done():
			}
		}()
	}
	sum := 0
	for range needed {
		select {
		case answer := <-answers:
			sum += answer
		case <-ctx.Done():
			return ctx.Err() == context.DeadlineExceeded
		}
	}
	return sum == backends*(backends-1)/2
}

func alloc(tasks, repeats int) int {
	const fieldCount, tenDigits = 32, 1_000_000_000
	pages := make(chan string, inFlight)
	whole := make(chan int)
	go func() {
		count := 0
		for range tasks * repeats {
			if len(<-pages) == fieldCount*22 {
				count++
			}
		}
		whole <- count
	}()
	slots := make(chan struct{}, inFlight)
	for request := range tasks * repeats {
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			fields := map[string]string{}
			for field := tenDigits; field < tenDigits+fieldCount; field++ {
				fields[strconv.Itoa(field)] = strconv.Itoa(field + request%tenDigits)
			}
			time.Sleep(latency)
			var page strings.Builder
			for name, value := range fields {
				page.WriteString(name)
				page.WriteByte('=')
				page.WriteString(value)
				page.WriteByte('\n')
			}
			pages <- page.String()
		}()
	}
	return <-whole
}

// connect returns both ends of a new connection.
func connect(listener net.Listener) (client, server *net.TCPConn) {
	client = must(net.Dial("tcp", listener.Addr().String())).(*net.TCPConn)
	return client, must(listener.Accept()).(*net.TCPConn)
}

func echoWithDeadline(conn net.Conn, length int) {
	defer conn.Close()
	message := make([]byte, length)
	for {
		conn.SetReadDeadline(time.Now().Add(time.Minute))
		if _, err := io.ReadFull(conn, message); err != nil {
			return
		}
		must(conn.Write(message))
	}
}

func proxy(tasks, repeats int) int {
	const length = 16 * 1024
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	var group sync.WaitGroup
	forward := func(from, to *net.TCPConn) {
		defer group.Done()
		must(io.Copy(to, from))
		to.CloseWrite()
	}
	for range tasks {
		client, front := connect(listener)
		back, server := connect(listener)
		group.Add(3)
		go forward(front, back)
		go forward(back, front)
		go echoWithDeadline(server, length)
		go func() {
			defer group.Done()
			defer client.Close()
			message, reply := bytes.Repeat([]byte{1}, length), make([]byte, length)
			for trip := range repeats {
				binary.LittleEndian.PutUint64(message, uint64(trip))
				must(client.Write(message))
				must(io.ReadFull(client, reply))
				countIf(bytes.Equal(reply, message))
			}
		}()
	}
	group.Wait()
	return int(total.Load())
}

func idle(tasks, repeats int) int {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	open := func(count int) (clients []net.Conn) {
		for range count {
			client, server := connect(listener)
			go echoWithDeadline(server, messageLen)
			clients = append(clients, client)
		}
		return clients
	}
	silent, active := open(4000), open(tasks)
	greetAll := func() {
		for _, client := range silent {
			echoClient(client, 1)
		}
		if int(total.Swap(0)) != len(silent) {
			log.Fatal("a silent connection was not served")
		}
	}

	greetAll()
	start := time.Now()
	onGoroutines(tasks, func(client int) { echoClient(active[client], repeats) })
	record(time.Since(start))
	intact := total.Swap(0)
	greetAll()
	return int(intact)
}

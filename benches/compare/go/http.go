package main

// Go's counterpart of gopark's http example: a keep-alive server that parses by hand, with a read
// deadline and a limit on the size of a request's head.

import (
	"bytes"
	"fmt"
	"net"
	"time"
)

const (
	maxHead     = 8 * 1024
	readTimeout = 10 * time.Second
)

var (
	hello    = []byte("HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 6\r\n\r\nhello\n")
	notFound = []byte("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")
	tooLarge = []byte("HTTP/1.1 431 Request Header Fields Too Large\r\nConnection: close\r\n\r\n")
	headEnd  = []byte("\r\n\r\n")
)

// serve listens on a free loopback port until the process ends.
func serve() error {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Printf("listening on http://%s\n", listener.Addr())
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		go converse(conn)
	}
}

func converse(conn net.Conn) {
	defer conn.Close()
	buffer := make([]byte, maxHead)
	filled := 0
	for {
		conn.SetReadDeadline(time.Now().Add(readTimeout))
		head, rest, complete := bytes.Cut(buffer[:filled], headEnd)
		for !complete {
			if filled == maxHead {
				conn.Write(tooLarge)
				return
			}
			read, err := conn.Read(buffer[filled:])
			if err != nil {
				return
			}
			filled += read
			head, rest, complete = bytes.Cut(buffer[:filled], headEnd)
		}
		response := notFound
		if bytes.HasPrefix(head, []byte("GET / ")) {
			response = hello
		}
		if _, err := conn.Write(response); err != nil || asksToClose(head) {
			return
		}
		filled = copy(buffer, rest)
	}
}

func asksToClose(head []byte) bool {
	for len(head) > 0 {
		var line []byte
		line, head, _ = bytes.Cut(head, []byte("\r\n"))
		if bytes.EqualFold(line, []byte("connection: close")) {
			return true
		}
	}
	return false
}

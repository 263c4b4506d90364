module compare

// Before 1.23, the timer of an abandoned time.After stays in the heap until it fires.
go 1.23

// Command client drives a chain through CometBFT's own RPC client.
//
//	client addresses COUNT
//	client transfers URL[,URL…] CHAIN_ID ACCOUNTS EACH [PER_SECOND]
//	client routes URL
package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
)

const timeLimit = 5 * time.Minute

func must[T any](value T, err error) T {
	expect(err == nil, "%v", err)
	return value
}

func expect(holds bool, format string, args ...any) {
	if !holds {
		panic(fmt.Sprintf(format, args...))
	}
}

func connect(url string) *rpchttp.HTTP {
	return must(rpchttp.New(url, "/websocket"))
}

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), timeLimit)
	defer cancel()
	args := append(os.Args[1:], "0", "0", "0", "0", "0", "0")
	number := func(at int) int { return must(strconv.Atoi(args[at])) }
	switch args[0] {
	case "addresses":
		for index := range number(1) {
			fmt.Println(newAccount(index).address)
		}
	case "transfers":
		transfers(ctx, strings.Split(args[1], ","), args[2], number(3), number(4), number(5))
	case "routes":
		routes(ctx, connect(args[1]))
	default:
		fmt.Fprintln(os.Stderr, "the commands are addresses, transfers and routes")
		os.Exit(2)
	}
}

package main

import (
	"context"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
)

const pollInterval = 20 * time.Millisecond

type report struct {
	Transfers    int     `json:"transfers"`
	Failed       int     `json:"failed"`
	PerSecond    float64 `json:"per_second"`
	MedianMs     int64   `json:"p50_ms"`
	SlowMs       int64   `json:"p95_ms"`
	BlockMs      int64   `json:"block_ms"`
	FirstHeight  int64   `json:"first_height"`
	LastHeight   int64   `json:"last_height"`
	MostInABlock int     `json:"most_in_a_block"`
}

// transfers has each account send its transfers through one node, without waiting for commits. It
// fails unless all are accepted and commit. With a rate of 0 they go as fast as they are taken.
func transfers(ctx context.Context, urls []string, chainID string, accounts, each, rate int) {
	watched := connect(urls[0])
	signed := make([][][]byte, accounts)
	for index := range signed {
		from := newAccount(index)
		from.lookUp(ctx, watched)
		for range each {
			signed[index] = append(signed[index], from.pay(chainID, newAccount(0).address))
		}
	}
	var dueAt sync.Map
	height, start := must(watched.Status(ctx)).SyncInfo.LatestBlockHeight, time.Now()
	for index, txs := range signed {
		go func() {
			node := connect(urls[index%len(urls)])
			for turn, tx := range txs {
				due := time.Now()
				if rate > 0 {
					due = start.Add(time.Duration(turn*accounts+index) * time.Second / time.Duration(rate))
					time.Sleep(time.Until(due))
				}
				dueAt.Store(string(tx), due)
				broadcast(ctx, node, tx)
			}
		}()
	}

	result, latencies := report{Transfers: accounts * each}, []int64{}
	for len(latencies) < result.Transfers {
		height++
		awaitExecution(ctx, watched, height)
		seen, before := time.Now(), len(latencies)
		for _, tx := range must(watched.Block(ctx, &height)).Block.Txs {
			if due, ours := dueAt.LoadAndDelete(string(tx)); ours {
				latencies = append(latencies, seen.Sub(due.(time.Time)).Milliseconds())
			}
		}
		if before == 0 {
			result.FirstHeight = height
		}
		result.MostInABlock = max(result.MostInABlock, len(latencies)-before)
		result.PerSecond = float64(len(latencies)) / seen.Sub(start).Seconds()
	}
	result.LastHeight = height
	result.BlockMs = meanBlockTime(ctx, watched, result.FirstHeight-1, height).Milliseconds()
	result.Failed = failures(ctx, watched, result.FirstHeight, height)
	result.PerSecond *= 1 - float64(result.Failed)/float64(result.Transfers)
	slices.Sort(latencies)
	result.MedianMs, result.SlowMs = latencies[len(latencies)/2], latencies[len(latencies)*95/100]
	expect(json.NewEncoder(os.Stdout).Encode(result) == nil, "cannot print the result")
}

// awaitExecution returns once the application has committed the height. CometBFT's status shows a
// block before it executes, and Duet's only after, so the status alone would favour CometBFT.
func awaitExecution(ctx context.Context, node *rpchttp.HTTP, height int64) {
	for must(node.Status(ctx)).SyncInfo.LatestBlockHeight < height ||
		must(node.ABCIInfo(ctx)).Response.LastBlockHeight < height {
		time.Sleep(pollInterval)
	}
}

func meanBlockTime(ctx context.Context, node *rpchttp.HTTP, from, to int64) time.Duration {
	start, end := must(node.Header(ctx, &from)).Header.Time, must(node.Header(ctx, &to)).Header.Time
	return end.Sub(start) / time.Duration(to-from)
}

func isFull(err error) bool {
	return strings.Contains(err.Error(), "mempool is full") || strings.Contains(err.Error(), "considered as full")
}

func broadcast(ctx context.Context, node *rpchttp.HTTP, tx []byte) {
	for {
		reply, err := node.BroadcastTxSync(ctx, tx)
		if err == nil || !isFull(err) {
			expect(must(reply, err).Code == 0, "a transfer was refused: %s", reply.Log)
			return
		}
		time.Sleep(pollInterval)
	}
}

func failures(ctx context.Context, node *rpchttp.HTTP, first, last int64) (count int) {
	for height := first; height <= last; height++ {
		for _, result := range must(node.BlockResults(ctx, &height)).TxsResults {
			if !result.IsOK() {
				count++
			}
		}
	}
	return count
}

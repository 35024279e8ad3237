package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"strings"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	"github.com/cometbft/cometbft/types"
)

// routes sends a transfer, and finds it again by every route.
func routes(ctx context.Context, node *rpchttp.HTTP) {
	chainID := must(node.Status(ctx)).NodeInfo.Network
	from, to := newAccount(0), newAccount(1_000_000).address
	from.lookUp(ctx, node)
	tx := types.Tx(from.pay(chainID, to))
	paid := fmt.Sprintf("transfer.recipient = '%s'", to)

	expect(node.Start() == nil, "cannot open the WebSocket")
	events := must(node.Subscribe(ctx, "", "tm.event = 'Tx' AND "+paid))
	expect(!must(node.CheckTx(ctx, []byte("no transaction"))).IsOK(), "check_tx passed nonsense")
	expect(must(node.BroadcastTxSync(ctx, tx)).Code == 0, "the transfer was refused")
	waiting := must(node.UnconfirmedTxs(ctx, nil))
	expect(waiting.Count == len(waiting.Txs), "unconfirmed_txs miscounts")
	var height int64
	select {
	case event := <-events:
		height = event.Data.(types.EventDataTx).Height
	case <-ctx.Done():
		panic("no event came")
	}

	found := must(node.Tx(ctx, tx.Hash(), true))
	expect(found.Height == height && found.TxResult.IsOK(), "tx gives %v", found)
	for _, query := range []string{paid, paid + " AND transfer.amount >= 1", fmt.Sprintf("tx.height >= %d", height)} {
		search := must(node.TxSearch(ctx, query, true, nil, nil, "asc"))
		expect(search.TotalCount == 1 && bytes.Equal(search.Txs[0].Tx, tx), "%s finds %d", query, search.TotalCount)
	}
	_, err := node.BroadcastTxSync(ctx, make([]byte, 2<<20))
	expect(err != nil && strings.Contains(err.Error(), "tx too large"), "an oversized transaction gives %v", err)
	committed := must(node.BroadcastTxCommit(ctx, from.pay(chainID, from.address)))
	expect(committed.TxResult.IsOK() && committed.Height > height, "broadcast_tx_commit gives %v", committed)

	blocks(ctx, node, height)
	proofs(ctx, node)
	chain(ctx, node, chainID)
}

// proofs checks the data hash of every block so far, and the proofs of some of its transactions.
func proofs(ctx context.Context, node *rpchttp.HTTP) {
	most := 0
	for height := must(node.Status(ctx)).SyncInfo.LatestBlockHeight; height > 0; height-- {
		txs, root := must(node.Block(ctx, &height)).Block.Txs, must(node.Header(ctx, &height)).Header.DataHash
		expect(bytes.Equal(root, txs.Hash()), "the data hash of height %d is wrong", height)
		for index := len(txs) - 1; index >= 0; index -= 7 {
			found := must(node.Tx(ctx, txs[index].Hash(), true))
			err := found.Proof.Validate(must(node.Header(ctx, &found.Height)).Header.DataHash)
			expect(err == nil && bytes.Equal(found.Proof.Data, txs[index]), "a proof at height %d fails: %v", height, err)
		}
		most = max(most, len(txs))
	}
	expect(most > 8, "no block has enough transactions to try proofs on")
}

func blocks(ctx context.Context, node *rpchttp.HTTP, height int64) {
	id := must(node.Block(ctx, &height)).BlockID.Hash
	expect(must(node.BlockByHash(ctx, id)).Block.Height == height, "block_by_hash gives another block")
	expect(must(node.HeaderByHash(ctx, id)).Header.Height == height, "header_by_hash gives another header")
	expect(must(node.BlockByHash(ctx, make([]byte, 32))).Block == nil, "block_by_hash invents a block")
	expect(len(must(node.Header(ctx, &height)).Header.NextValidatorsHash) == 32, "next_validators_hash is missing")
	expect(must(node.Commit(ctx, &height)).Height == height, "commit gives another height")
	expect(len(must(node.BlockchainInfo(ctx, height-1, height)).BlockMetas) == 2, "blockchain gives other heights")
	expect(len(must(node.BlockResults(ctx, &height)).AppHash) == 32, "the application's hash is misread")
	query := fmt.Sprintf("mint.mode = 'BeginBlock' AND block.height > %d AND block.height <= %d", height-2, height)
	search := must(node.BlockSearch(ctx, query, nil, nil, ""))
	expect(search.TotalCount == 2 && search.Blocks[0].Block.Height == height, "block_search finds %d", search.TotalCount)
}

func chain(ctx context.Context, node *rpchttp.HTTP, chainID string) {
	var genesis types.GenesisDoc
	chunk := must(base64.StdEncoding.DecodeString(must(node.GenesisChunked(ctx, 0)).Data))
	expect(cmtjson.Unmarshal(chunk, &genesis) == nil && genesis.ValidateAndComplete() == nil, "the genesis is invalid")
	expect(must(node.Genesis(ctx)).Genesis.ChainID == chainID, "genesis names another chain")
	expect(must(node.Validators(ctx, nil, nil, nil)).Total == len(genesis.Validators), "validators differ from the genesis")
	expect(must(node.ConsensusParams(ctx, nil)).ConsensusParams.Block == genesis.ConsensusParams.Block, "parameters differ")
	expect(must(node.NetInfo(ctx)).NPeers > 0, "there are no peers")
	expect(must(node.ABCIInfo(ctx)).Response.LastBlockHeight > 0, "abci_info has no height")
}

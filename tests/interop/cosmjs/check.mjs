// Calls every route that CosmJS shares with Duet, over HTTP and over a WebSocket.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Comet38Client, connectComet } from "@cosmjs/tendermint-rpc";

const bytes = (text) => new TextEncoder().encode(text);
const hex = (data) => Buffer.from(data).toString("hex").toUpperCase();

/** The index follows the commit on a thread of its own. */
async function indexed(client, hash, tries = 30) {
  try {
    return await client.tx({ hash });
  } catch (error) {
    if (tries === 1 || !/not found/.test(error.message)) throw error;
    await sleep(100);
    return indexed(client, hash, tries - 1);
  }
}

/** Resolves with the first event of the stream that `wanted` accepts. */
function first(stream, wanted = () => true) {
  return new Promise((resolve, reject) => {
    const subscription = stream.subscribe({
      next: (event) => {
        if (wanted(event)) {
          subscription.unsubscribe();
          resolve(event);
        }
      },
      error: reject,
    });
  });
}

async function checkNode(client) {
  assert.equal(await client.health(), null);
  const status = await client.status();
  assert.equal(status.syncInfo.earliestBlockHeight, 1);
  assert.ok(status.syncInfo.latestBlockHeight >= 3);
  const genesis = await client.genesis();
  assert.equal(genesis.chainId, status.nodeInfo.network);
  assert.deepEqual(genesis.validators[0].pubkey, status.validatorInfo.pubkey);
  assert.ok((await client.abciInfo()).lastBlockHeight >= 3);
  assert.ok((await client.numUnconfirmedTxs()).total >= 0);
}

async function checkBlocks(client) {
  let parent = null;
  for (const height of [1, 2, 3]) {
    const { block, blockId } = await client.block(height);
    assert.deepEqual(block.header.lastBlockId, parent);
    assert.deepEqual(block.lastCommit?.blockId ?? null, parent);
    const commit = await client.commit(height);
    assert.deepEqual([commit.header, commit.commit.blockId], [block.header, blockId]);
    assert.equal((await client.blockResults(height)).height, height);
    const { validators } = await client.validatorsAll(height);
    assert.equal(validators.length, 4);
    assert.ok(validators.some(({ address }) => hex(address) === hex(block.header.proposerAddress)));
    parent = blockId;
  }
  const { blockMetas } = await client.blockchain(1, 3);
  assert.deepEqual(blockMetas.map(({ header }) => header.height), [3, 2, 1]);
}

async function checkTransactions(client, key) {
  assert.equal((await client.broadcastTxAsync({ tx: bytes(`${key}=async`) })).hash.length, 32);
  assert.equal((await client.broadcastTxSync({ tx: bytes(`${key}=sync`) })).code, 0);
  assert.notEqual((await client.broadcastTxSync({ tx: bytes("no equals sign") })).code, 0);

  const tx = bytes(`${key}/last=commit`);
  const { height, hash, checkTx, txResult } = await client.broadcastTxCommit({ tx });
  assert.deepEqual([checkTx.code, txResult.code], [0, 0]);
  const answer = await client.abciQuery({ path: "/key", data: bytes(`${key}/last`) });
  assert.deepEqual(answer.value, bytes("commit"));
  const found = await indexed(client, hash);
  assert.deepEqual([found.height, found.tx], [height, tx]);
  assert.deepEqual((await client.txSearchAll({ query: `tx.hash='${hex(hash)}'` })).txs, [found]);
  assert.deepEqual((await client.block(height)).block.txs[found.index], tx);
  assert.deepEqual((await client.blockResults(height)).results[found.index], txResult);
  await assert.rejects(client.block(1e9), /current blockchain height/);
}

async function checkSubscriptions(client) {
  const tx = bytes("cosmjs/event=1");
  const isOurs = (other) => hex(other) === hex(tx);
  const events = Promise.all([
    first(client.subscribeTx("tx.height > 1"), (event) => isOurs(event.tx)),
    first(client.subscribeNewBlock(), (block) => block.txs.some(isOurs)),
    first(client.subscribeNewBlockHeader()),
  ]);
  const { hash } = await client.broadcastTxSync({ tx });
  const [event, block, header] = await events;
  assert.deepEqual([hex(event.hash), event.height], [hex(hash), block.header.height]);
  assert.ok(header.height > 1);
}

const http = process.argv[2];
for (const url of [http, http.replace("http", "ws")]) {
  const client = await connectComet(url);
  assert.ok(client instanceof Comet38Client);
  await checkNode(client);
  await checkBlocks(client);
  await checkTransactions(client, `cosmjs/${url}`);
  if (url !== http) await checkSubscriptions(client);
  client.disconnect();
}
// CosmJS opens its WebSocket again after `disconnect`, which would keep the process alive.
process.exit(0);

// Pays with CosmJS's SigningStargateClient, and finds the payment again: node check.mjs URL KEY_IN_HEX
import assert from "node:assert/strict";
import { DirectSecp256k1Wallet } from "@cosmjs/proto-signing";
import { GasPrice, SigningStargateClient, assertIsDeliverTxSuccess, coins } from "@cosmjs/stargate";

const [url, key] = process.argv.slice(2);
const wallet = await DirectSecp256k1Wallet.fromKey(Buffer.from(key, "hex"));
const [{ address: from }] = await wallet.getAccounts();
const [{ address: to }] = await (await DirectSecp256k1Wallet.fromKey(Buffer.alloc(32, 7))).getAccounts();
const client = await SigningStargateClient.connectWithSigner(url, wallet, {
  gasPrice: GasPrice.fromString("0.001stake"),
  broadcastPollIntervalMs: 200,
});

// A number in the place of a fee has the gas simulated, and multiplied by it.
const paid = await client.sendTokens(from, to, coins(12, "stake"), 2, "für dich");
assertIsDeliverTxSuccess(paid);
assert.equal((await client.getBalance(to, "stake")).amount, "12");
assert.equal((await client.getTx(paid.transactionHash)).height, paid.height);
const found = await client.searchTx([{ key: "transfer.recipient", value: to }]);
assert.deepEqual(found.map((tx) => tx.hash), [paid.transactionHash]);
assert.equal((await client.getBlock(paid.height)).txs.length, 1);
client.disconnect();

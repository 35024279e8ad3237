//! Calls every route that the `tendermint-rpc` crate shares with Duet, over HTTP and a WebSocket.

use futures_util::StreamExt;
use tendermint::block::Height;
use tendermint_rpc::client::CompatMode;
use tendermint_rpc::event::EventData;
use tendermint_rpc::query::{EventType, Query};
use tendermint_rpc::{Client, HttpClient, Order, Paging, SubscriptionClient, WebSocketClient};

type Outcome = Result<(), Box<dyn std::error::Error>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let url = std::env::args().nth(1).ok_or("give the node's URL")?;
    check_routes(&HttpClient::new(url.as_str())?, "rust/http").await?;

    let url = format!("{}/websocket", url.replace("http", "ws"));
    let (client, driver) = WebSocketClient::new(url.as_str()).await?;
    let driver = tokio::spawn(driver.run());
    check_routes(&client, "rust/ws").await?;
    check_subscriptions(&client).await?;
    client.close()?;
    Ok(driver.await??)
}

async fn check_routes(client: &(impl Client + Sync), key: &str) -> Outcome {
    check_node(client).await?;
    check_blocks(client).await?;
    check_transactions(client, key).await
}

async fn check_node(client: &(impl Client + Sync)) -> Outcome {
    assert!(!client.consensus_state().await?.round_state.height_vote_set.is_empty());
    client.health().await?;
    let status = client.status().await?;
    assert_eq!(CompatMode::from_version(status.node_info.version)?, CompatMode::V0_38);
    assert_eq!(status.sync_info.earliest_block_height.value(), 1);
    let genesis = client.genesis::<serde_json::Value>().await?;
    assert_eq!(genesis.chain_id, status.node_info.network);
    assert_eq!(genesis.validators[0].pub_key, status.validator_info.pub_key);
    assert_eq!(client.latest_consensus_params().await?.consensus_params, genesis.consensus_params);
    assert!(client.abci_info().await?.last_block_height.value() >= 3);
    let peers = client.net_info().await?.peers;
    assert!(peers.len() >= 2 && peers.iter().all(|peer| peer.node_info.id != status.node_info.id));
    Ok(())
}

async fn check_blocks(client: &(impl Client + Sync)) -> Outcome {
    let mut parent = None;
    for height in [1u32, 2, 3] {
        let reply = client.block(height).await?;
        let header = &reply.block.header;
        assert_eq!(header.last_block_id, parent);
        assert_eq!(reply.block.last_commit.as_ref().map(|commit| commit.block_id), parent);
        let signed = client.commit(height).await?.signed_header;
        assert_eq!((&signed.header, signed.commit.block_id), (header, reply.block_id));
        assert_eq!(&client.header(height).await?.header, header);
        assert_eq!(client.block_results(height).await?.height, Height::from(height));
        let validators = client.validators(height, Paging::All).await?.validators;
        assert_eq!(validators.len(), 4);
        assert!(validators.iter().all(|it| it.address == it.pub_key.into()));
        assert!(validators.iter().any(|it| it.address == header.proposer_address));
        parent = Some(reply.block_id);
    }
    assert_eq!(client.blockchain(1u32, 3u32).await?.block_metas.len(), 3);
    assert!(client.latest_block().await?.block.header.height.value() >= 3);
    assert!(client.block(1_000_000_000u32).await.is_err());
    Ok(())
}

async fn check_transactions(client: &(impl Client + Sync), key: &str) -> Outcome {
    assert!(client.broadcast_tx_async(format!("{key}=async")).await?.code.is_ok());
    assert!(client.broadcast_tx_sync(format!("{key}=sync")).await?.code.is_ok());
    assert!(client.broadcast_tx_sync("no equals sign").await?.code.is_err());

    let tx = format!("{key}/last=commit").into_bytes();
    let commit = client.broadcast_tx_commit(tx.clone()).await?;
    assert!(commit.check_tx.code.is_ok() && commit.tx_result.code.is_ok());
    assert_eq!(client.abci_query(None, format!("{key}/last"), None, false).await?.value, b"commit");
    let found = client.tx(commit.hash, false).await?;
    assert_eq!((found.height, &found.tx), (commit.height, &tx));
    let query = Query::eq("tx.hash", commit.hash.to_string());
    assert_eq!(client.tx_search(query, false, 1, 10, Order::Ascending).await?.txs[0].tx, tx);
    let index = found.index as usize;
    assert_eq!(client.block(commit.height).await?.block.data[index], tx);
    let results = client.block_results(commit.height).await?.txs_results.ok_or("no results")?;
    assert_eq!(results[index], commit.tx_result);
    Ok(())
}

async fn check_subscriptions(client: &WebSocketClient) -> Outcome {
    let mut blocks = client.subscribe(EventType::NewBlock.into()).await?;
    let tx_query = Query::from(EventType::Tx).and_gt("tx.height", 1u64);
    let mut txs = client.subscribe(tx_query.clone()).await?;
    let tx = b"rust/event=1".to_vec();
    let height = client.broadcast_tx_commit(tx.clone()).await?.height;
    loop {
        let event = txs.next().await.ok_or("the subscription ended")??;
        let EventData::Tx { tx_result } = event.data else { panic!("not a Tx: {event:?}") };
        if tx_result.tx == tx {
            assert_eq!(tx_result.height, i64::from(height));
            break;
        }
    }
    loop {
        let event = blocks.next().await.ok_or("the subscription ended")??;
        let EventData::NewBlock { block: Some(block), result_finalize_block, .. } = event.data
        else {
            panic!("not a NewBlock: {event:?}")
        };
        if block.header.height == height {
            assert!(block.data.contains(&tx));
            assert_eq!(
                result_finalize_block.ok_or("no results")?.tx_results.len(),
                block.data.len()
            );
            break;
        }
    }
    Ok(client.unsubscribe(tx_query).await?)
}

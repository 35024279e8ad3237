package main

import (
	"context"
	"fmt"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/tx"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
)

const transferGas = 150_000

// An account's key follows from its index, so it is fit only for tests.
type account struct {
	key              *secp256k1.PrivKey
	address          string
	number, sequence uint64
}

func newAccount(index int) *account {
	key := secp256k1.GenPrivKeyFromSecret(fmt.Appendf(nil, "account %d", index))
	return &account{key: key, address: sdk.AccAddress(key.PubKey().Address()).String()}
}

func (a *account) lookUp(ctx context.Context, node *rpchttp.HTTP) {
	request := must((&authtypes.QueryAccountInfoRequest{Address: a.address}).Marshal())
	answer := must(node.ABCIQuery(ctx, "/cosmos.auth.v1beta1.Query/AccountInfo", request)).Response
	var reply authtypes.QueryAccountInfoResponse
	expect(answer.IsOK() && reply.Unmarshal(answer.Value) == nil, "no account %s: %s", a.address, answer.Log)
	a.number, a.sequence = reply.Info.AccountNumber, reply.Info.Sequence
}

// pay signs the account's next transaction.
func (a *account) pay(chainID, to string) []byte {
	send := &banktypes.MsgSend{FromAddress: a.address, ToAddress: to, Amount: sdk.NewCoins(sdk.NewInt64Coin("stake", 1))}
	body := must((&tx.TxBody{Messages: []*codectypes.Any{must(codectypes.NewAnyWithValue(send))}}).Marshal())
	signer := &tx.SignerInfo{
		PublicKey: must(codectypes.NewAnyWithValue(a.key.PubKey())),
		ModeInfo:  &tx.ModeInfo{Sum: &tx.ModeInfo_Single_{Single: &tx.ModeInfo_Single{Mode: signing.SignMode_SIGN_MODE_DIRECT}}},
		Sequence:  a.sequence,
	}
	a.sequence++
	auth := must((&tx.AuthInfo{SignerInfos: []*tx.SignerInfo{signer}, Fee: &tx.Fee{GasLimit: transferGas}}).Marshal())
	signed := must((&tx.SignDoc{BodyBytes: body, AuthInfoBytes: auth, ChainId: chainID, AccountNumber: a.number}).Marshal())
	return must((&tx.TxRaw{BodyBytes: body, AuthInfoBytes: auth, Signatures: [][]byte{must(a.key.Sign(signed))}}).Marshal())
}

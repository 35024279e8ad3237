// Command simd is a Cosmos SDK chain made of the SDK's stock modules and commands. Nothing in it
// knows of Duet.
package main

import (
	"fmt"
	"os"
	"path/filepath"

	"cosmossdk.io/client/v2/autocli"
	"cosmossdk.io/depinject"
	"cosmossdk.io/log"
	cometconfig "github.com/cometbft/cometbft/config"
	"github.com/cosmos/cosmos-sdk/client"
	clientconfig "github.com/cosmos/cosmos-sdk/client/config"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/client/rpc"
	"github.com/cosmos/cosmos-sdk/codec"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/server"
	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	"github.com/cosmos/cosmos-sdk/types/module"
	authcli "github.com/cosmos/cosmos-sdk/x/auth/client/cli"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"
	"github.com/spf13/cobra"
)

func defaultHome() string {
	home, err := os.UserHomeDir()
	must(err)
	return filepath.Join(home, ".simd")
}

// ProvideClientContext is exported because depinject takes no other providers.
func ProvideClientContext(cdc codec.Codec, registry codectypes.InterfaceRegistry, txs client.TxConfig, amino *codec.LegacyAmino) client.Context {
	return client.Context{}.WithCodec(cdc).WithInterfaceRegistry(registry).WithTxConfig(txs).WithLegacyAmino(amino).
		WithAccountRetriever(authtypes.AccountRetriever{}).WithInput(os.Stdin).WithHomeDir(defaultHome()).WithViper("")
}

// readConfigs loads client.toml, app.toml and config.toml, and writes those that are missing.
func readConfigs(cmd *cobra.Command, ctx client.Context) (err error) {
	cmd.SetOut(cmd.OutOrStdout())
	if ctx, err = client.ReadPersistentCommandFlags(ctx.WithCmdContext(cmd.Context()), cmd.Flags()); err != nil {
		return err
	}
	if ctx, err = clientconfig.ReadFromClientConfig(ctx); err != nil {
		return err
	}
	if err = client.SetCmdClientContextHandler(ctx, cmd); err != nil {
		return err
	}
	app := serverconfig.DefaultConfig()
	app.MinGasPrices = "0stake"
	return server.InterceptConfigsPreRunHandler(cmd, serverconfig.DefaultConfigTemplate, app, cometconfig.DefaultConfig())
}

func group(name string, aliases []string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Aliases: aliases, RunE: client.ValidateCmd}
	cmd.AddCommand(commands...)
	return cmd
}

func main() {
	var generated autocli.AppOptions
	var basics module.BasicManager
	var ctx client.Context
	must(depinject.Inject(depinject.Configs(wiring(log.NewNopLogger()), depinject.Provide(ProvideClientContext)), &generated, &basics, &ctx))

	root := &cobra.Command{
		Use:               "simd",
		SilenceErrors:     true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return readConfigs(cmd, ctx) },
	}
	root.AddCommand(
		genutilcli.InitCmd(basics, defaultHome()),
		genutilcli.Commands(ctx.TxConfig, basics, defaultHome()),
		keys.Commands(),
		server.StatusCommand(),
		group("query", []string{"q"}, authcli.QueryTxCmd(), authcli.QueryTxsByEventsCmd(), rpc.WaitTxCmd(),
			server.QueryBlockCmd(), server.QueryBlocksCmd(), server.QueryBlockResultsCmd(), rpc.ValidatorCommand()),
		group("tx", nil, authcli.GetSignCommand(), authcli.GetBroadcastCommand()),
	)
	server.AddCommands(root, defaultHome(), newApp, export, func(*cobra.Command) {})
	must(generated.EnhanceRootCommand(root))
	if err := servercmd.Execute(root, "SIMD", defaultHome()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

package main

import (
	"context"
	_ "embed"
	"encoding/json"
	"io"
	"os"

	"cosmossdk.io/depinject"
	"cosmossdk.io/depinject/appconfig"
	"cosmossdk.io/log"
	_ "cosmossdk.io/x/evidence"
	_ "cosmossdk.io/x/upgrade"
	upgradekeeper "cosmossdk.io/x/upgrade/keeper"
	upgradetypes "cosmossdk.io/x/upgrade/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/runtime"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	_ "github.com/cosmos/cosmos-sdk/x/auth"
	_ "github.com/cosmos/cosmos-sdk/x/auth/tx/config"
	_ "github.com/cosmos/cosmos-sdk/x/bank"
	_ "github.com/cosmos/cosmos-sdk/x/consensus"
	_ "github.com/cosmos/cosmos-sdk/x/distribution"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	_ "github.com/cosmos/cosmos-sdk/x/gov"
	_ "github.com/cosmos/cosmos-sdk/x/mint"
	_ "github.com/cosmos/cosmos-sdk/x/slashing"
	"github.com/cosmos/cosmos-sdk/x/staking"
	stakingkeeper "github.com/cosmos/cosmos-sdk/x/staking/keeper"
)

// upgradeVariable names an upgrade that this process can carry out. Setting it stands for
// installing the chain's next binary.
const upgradeVariable = "SIMD_KNOWS_UPGRADE"

//go:embed app.yaml
var modules []byte

func wiring(supplied ...any) depinject.Config {
	gentxs := map[string]module.AppModuleBasic{
		genutiltypes.ModuleName: genutil.NewAppModuleBasic(genutiltypes.DefaultMessageValidator),
	}
	const sdk = "github.com/cosmos/cosmos-sdk/"
	return depinject.Configs(
		appconfig.LoadYAML(modules),
		depinject.Supply(append(supplied, gentxs)...),
		// The keeper of x/mint has the methods of this interface too.
		depinject.BindInterface(sdk+"x/mint/types/types.StakingKeeper", sdk+"x/staking/keeper/*keeper.Keeper"),
	)
}

func build(logger log.Logger, db dbm.DB, trace io.Writer, options servertypes.AppOptions) (*runtime.App, *stakingkeeper.Keeper) {
	var builder *runtime.AppBuilder
	var upgrades *upgradekeeper.Keeper
	var stakes *stakingkeeper.Keeper
	must(depinject.Inject(wiring(logger, options), &builder, &upgrades, &stakes))
	app := builder.Build(db, trace, append(server.DefaultBaseappOptions(options), baseapp.SetOptimisticExecution())...)
	if name := os.Getenv(upgradeVariable); name != "" {
		upgrades.SetUpgradeHandler(name, func(_ context.Context, _ upgradetypes.Plan, versions module.VersionMap) (module.VersionMap, error) {
			return versions, nil
		})
	}
	must(app.Load(true))
	return app, stakes
}

func newApp(logger log.Logger, db dbm.DB, trace io.Writer, options servertypes.AppOptions) servertypes.Application {
	app, _ := build(logger, db, trace, options)
	return app
}

// export gives the latest state, as the genesis of a chain that goes on from the next height.
func export(logger log.Logger, db dbm.DB, trace io.Writer, _ int64, _ bool, _ []string, options servertypes.AppOptions, _ []string) (servertypes.ExportedApp, error) {
	var cdc codec.Codec
	must(depinject.Inject(wiring(logger), &cdc))
	app, stakes := build(logger, db, trace, options)
	ctx := app.NewContext(true).WithBlockHeight(app.LastBlockHeight())
	states, err := app.ModuleManager.ExportGenesis(ctx, cdc)
	must(err)
	state, err := json.Marshal(states)
	must(err)
	validators, err := staking.WriteValidators(ctx, stakes)
	return servertypes.ExportedApp{
		AppState: state, Validators: validators, Height: app.LastBlockHeight() + 1, ConsensusParams: app.GetConsensusParams(ctx),
	}, err
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

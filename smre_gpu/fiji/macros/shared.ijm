
// What follows is the same in all commands.

var called = false;

// A macro that calls us must never get a value that was only remembered.
function remembered(key) {
    if (called) return "";
    value = call("ij.Prefs.get", "smre." + key, "");
    return value;
}

function remember(key, value) {
    if (!called) call("ij.Prefs.set", "smre." + key, value);
}

// ImageJ lets a macro that called us go on, so that can ask for getInfo("smre.error").
function stop(why) {
    call("java.lang.System.setProperty", "smre.error", why);
    exit("SMRE: " + why);
}

function addMicroscope() {
    Dialog.addFile("Microscope file", remembered("microscope"));
    Dialog.addString("FWHM of the PSF", "", 14);
    Dialog.addString("More options", "", 30);
    Dialog.addMessage("All may stay empty. The FWHM is written like 60nm or 60nm,600nm.\n"
        + "More options are those of the smre command.");
}

function readMicroscope() {
    microscope = Dialog.getString();
    remember("microscope", microscope);
    fwhm = Dialog.getString();
    more = Dialog.getString();
    return newArray("microscope=" + microscope, "fwhm=" + fwhm, "more=" + more);
}

function addDrawn() {
    Dialog.addChoice("ROIs", newArray("manager", "selection", "none"));
    Dialog.addMessage("With none of the right kind in the ROI Manager, the selection is used.");
}

function begin() {
    call("java.lang.System.setProperty", "smre.error", "");
    options = "" + call("ij.Macro.getOptions");
    if (options != "" && options != "null" && options != "0") called = true;
    requires("1.53f");
    if (nImages == 0) stop("open an image first.");
}

// Measurements come from the raw photons, so a result leads back to its raw image.
function rawImage() {
    shown = getImageID();
    if (Property.get("smre.raw") == "") return shown;
    raw = parseInt(Property.get("smre.raw"));
    wanted = "" + Property.get("smre.title") + " " + getWidth() + " " + getHeight();
    if (isOpen(raw)) {
        selectImage(raw);
        found = "" + getTitle() + " " + getWidth() + " " + getHeight();
        selectImage(shown);
        if (found == wanted) return raw;
    }
    stop("this is a restored image, and measurements take the raw one; select that.");
}

// Saves what the command needs in a new folder. A copy is saved, since saving renames an image.
function newJob(image, drawn) {
    manager = "" + call("ij.plugin.frame.RoiManager.getRawInstance");
    if (drawn == "manager" && is("Batch Mode") && !startsWith(manager, "RoiManager"))
        stop("in batch mode, a macro's own ROI Manager is hidden from other commands.\n"
            + "Begin the macro with setBatchMode(false); run(\"ROI Manager...\"); setBatchMode(true);\n"
            + "or give rois=selection or rois=none.");
    version = exec(python, "-P", "-m", "smre_gpu", "--version");
    if (!startsWith(version, "smre-gpu"))
        stop("smre-gpu is no longer installed with\n" + python
            + "\nInstall it, and run smre fiji --install again.");
    do {
        folder = getDirectory("temp") + "smre-" + d2s(getTime(), 0) + "-" + d2s(1e9 * random, 0) + File.separator;
    } while (File.exists(folder));
    File.makeDirectory(folder);
    if (!File.isDirectory(folder)) stop("cannot write to " + folder);
    if (drawn != "none" && selectionType() >= 0) {
        name = Roi.getName;
        saveAs("Selection", folder + "selection.roi");
        Roi.setName(name);
    }
    if (drawn == "manager" && startsWith(manager, "RoiManager"))
        if (roiManager("count") > 0) roiManager("save", folder + "drawn.zip");
    shown = getImageID();
    hidden = is("Batch Mode");
    if (!hidden) setBatchMode(true);
    selectImage(image);
    selected = selectionType() >= 0;
    if (selected) run("Select None");
    run("Duplicate...", "title=input duplicate");
    copy = getImageID();
    selectImage(image);
    if (selected) run("Restore Selection");
    if (copy == image) fail(folder, "the image could not be copied; the memory may be full.");
    selectImage(copy);
    Overlay.remove;
    saveAs("Tiff", folder + "input.tif");
    close();
    selectImage(shown);
    if (!hidden) setBatchMode(false);
    return folder;
}

// Runs the command, and returns what it said. Each value is one argument, and no shell sees any.
function finish(folder, command, title, values) {
    values = Array.concat(values, newArray("", "", "", "", "", ""));
    setOption("WaitForCompletion", false);
    started = exec(python, "-P", "-m", "smre_gpu", "fiji", "--job", folder, command,
        "" + values[0], "" + values[1], "" + values[2], "" + values[3], "" + values[4], "" + values[5]);
    last = "";
    silent = 0;
    for (turn = 0; !File.exists(folder + "done"); turn++) {
        File.saveString("" + turn, folder + "waiting");
        beat = "";
        if (File.exists(folder + "progress")) beat = File.openAsString(folder + "progress");
        parts = split(beat, " \n");
        if (parts.length == 2) showProgress(0.01 + 0.98 * parseFloat(parts[1]));
        showStatus("SMRE is working on " + title + "; press Esc to stop");
        if (beat == last) silent++;
        else silent = 0;
        last = beat;
        if (silent > 600) fail(folder, "smre-gpu has stopped without a word; the memory may have run out.");
        wait(100);
    }
    showProgress(1);
    showStatus("");
    lines = split(File.openAsString(folder + "done"), "\n");
    said = "";
    errors = "";
    warnings = "";
    for (k = 1; k < lines.length; k++) {
        line = decoded(lines[k]);
        said = said + line + "\n";
        if (startsWith(line, "error: ")) errors = errors + wrapped(substring(line, 7));
        if (startsWith(line, "warning: ")) warnings = warnings + wrapped(substring(line, 9));
    }
    if (lines[0] != "0") fail(folder, errors);
    print("SMRE " + command + ": " + title + "\n" + said);
    if (warnings != "" && !called) showMessage("SMRE: " + title, warnings);
    return said;
}

function decoded(text) {
    text = call("java.net.URLDecoder.decode", text, "UTF-8");
    return text;
}

function wrapped(text) {
    text = replace(text, "(.{1,80})(\\s+|$)", "$1\n");
    return text;
}

function fail(folder, why) {
    showProgress(1);
    removeJob(folder);
    stop(why);
}

function removeJob(folder) {
    names = getFileList(folder);
    for (k = 0; k < names.length; k++) gone = File.delete(folder + names[k]);
    gone = File.delete(folder);
}

// After a failure, an earlier image's tables would pass for this one's.
function closeTables(names) {
    for (k = 0; k < names.length; k++) if (isOpen(names[k])) close(names[k]);
}

function shownSlice() {
    Stack.getPosition(channel, slice, frame);
    return "shown=" + slice + " " + frame;
}

function showTable(path, name, title) {
    if (!File.exists(path)) return;
    lines = split(File.openAsString(path), "\n");
    heads = split(lines[0], ",");
    Table.create(name);
    for (row = 1; row < lines.length; row++) {
        cells = split(lines[row], ",");
        for (k = 0; k < heads.length; k++) {
            if (heads[k] == "file") Table.set("file", row - 1, title, name);
            else if (heads[k] == "name") Table.set("name", row - 1, substring(decoded(cells[k]), 1), name);
            // As a number, a density would be saved with three decimals.
            else if (matches(heads[k], "kind|density.*")) Table.set(heads[k], row - 1, cells[k], name);
            else Table.set(heads[k], row - 1, parseFloat(cells[k]), name);
        }
    }
    Table.update(name);
}

function titleOf(image) {
    shown = getImageID();
    selectImage(image);
    title = getTitle();
    selectImage(shown);
    return title;
}

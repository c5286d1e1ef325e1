function mex(varargin)
%MEX Stands in for MATLAB's mex, on top of Octave's mkoctfile.
after = @(name) varargin{find(strcmp(varargin, name)) + 1};
matching = @(pattern) varargin(~cellfun('isempty', regexp(varargin, pattern, 'once')));
flags = matching('^COPTIMFLAGS=');
words = [strsplit(strrep(flags{1}, 'COPTIMFLAGS=', '')), matching('^-D|\.c$')];
mkoctfile('--mex', '-g0', '-o', fullfile(after('-outdir'), after('-output')), words{:});
end

function refuse(kind, template, varargin)
%REFUSE Raise the error unrolled:KIND. A user's text belongs in the arguments, never in the template.
error(['unrolled:' kind], ['unrolled: ' template], varargin{:});
end
